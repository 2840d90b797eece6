"""The CPU target: programs as LLVM IR, compiled and loaded in this process."""
