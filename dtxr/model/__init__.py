"""What a dtxr dataset is: its variables, grid, gradient table, streamlines, history and errors."""
