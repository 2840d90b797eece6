"""From a step in torch to a program, and from a program to its derivative."""
