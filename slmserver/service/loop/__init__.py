"""The frame loop: solving frames in order and giving them to the driver."""
