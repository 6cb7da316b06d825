"""What is wrong with a program that has no solution, with the vector that shows it."""
