"""What `decpomdp bench speed` measures. Each section has a function `measure`."""
