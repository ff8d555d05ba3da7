"""What a dataset's signed records hold, and how they are sealed and named. Start at `manifest`."""
