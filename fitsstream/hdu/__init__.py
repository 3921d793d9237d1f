"""Events to arrays and back: the HDU view, readers and writers, and the loop over HDUs."""
