"""Users' data in: frames, formulas, text files and workbooks."""
