"""The `decpomdp` command: parse, call, print. Commands import what they call late."""
