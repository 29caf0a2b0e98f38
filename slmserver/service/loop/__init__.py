"""The frame loop: solving frames in order, showing them, and watching and saving the result."""
