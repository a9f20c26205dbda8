"""One self-contained page of curves for any runs. It needs only their text files, and imports no torch."""
