"""What a method is given: its context, the findings, the scheduler that runs it, and worker processes."""
