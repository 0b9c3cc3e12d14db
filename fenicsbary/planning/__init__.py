"""What every method checks before it solves: masses, admissibility, obstacles and memory."""
