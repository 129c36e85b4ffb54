"""The parts of a run: its cohorts and inputs, its job, its workdir, resuming, and its results."""
