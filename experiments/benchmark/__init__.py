"""Speed and memory, beside other filter libraries."""
