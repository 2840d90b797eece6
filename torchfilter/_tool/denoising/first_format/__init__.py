"""The method of format 1, kept so that models saved with it give the results that they always gave."""
