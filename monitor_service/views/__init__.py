"""What people see of a run, worked out once for the page, the figures and the terminal. No I/O."""
