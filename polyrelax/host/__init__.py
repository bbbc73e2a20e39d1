"""What a run shares with the program around it: forks, the filters of warnings, and the threads of BLAS."""
