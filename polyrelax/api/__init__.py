"""Which methods run, in what order, and the result they add up to."""
