"""The built-in benchmarks, one file a domain, each built from its rules."""
