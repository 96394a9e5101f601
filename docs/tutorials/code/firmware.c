#include "radios.h"

extern int buffer_is_full(void);
extern void transmit(void);

static radios_state state;

/* Call this on radio 0 at the start of every slot. */
void on_slot(int slot)
{
    int observation = buffer_is_full() ? 1 : 0; /* "empty" is 0 and "full" is 1 */
    if (slot == 0) {
        radios_reset(&state);
        observation = RADIOS_AGENT0_START;
    }
    if (radios_agent0_step(&state, observation, 0.0) == 1) /* "send" */
        transmit();
}
