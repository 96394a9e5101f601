from planners.runtime.logbook import Logbook
from planners.runtime.result import Record


def test_a_long_history_is_thinned_and_keeps_its_ends():
    log = Logbook(most_records=50)

    for iteration in range(500):
        log.record(Record(0, iteration, 0.0, 0.0, 0.0))

    assert len(log.history) <= 50
    assert (log.history[0].iteration, log.history[-1].iteration) == (0, 499)
