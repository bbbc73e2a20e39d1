"""Results and progress, as text for people and JSON for programs."""
