"""What a run shares with the program around it: forks, warnings, the collector and the threads of BLAS."""
