"""Model files in and out: `.dpomdp` and `.pomdp` text, and the `.npz` that loses nothing."""
