"""Many cases of one problem: sweeps, samples and sensitivities."""
