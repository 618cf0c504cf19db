"""Speed, memory and simulation studies. None of this runs with the tests."""
