"""Which epochs of a channel are usable, and why the others are not."""
