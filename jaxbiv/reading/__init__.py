"""Files and data frames, as people really save them, to checked columns."""
