"""Planning, exact evaluation and checking for Dec-POMDPs."""

import lazy_loader

# The stub beside this file lists the names. Each loads on first use, so that `decpomdp --help`
# does not wait for Numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
