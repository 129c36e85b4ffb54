"""`jsleep check`: the results of this machine's accelerators against those of its CPU."""
