"""What each role keeps in its folder. Start at `creation`, which writes all of it."""
