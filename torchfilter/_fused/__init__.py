"""The fused back end: traces one step into scalar operations and compiles the loop around it. It knows no filters."""
