"""A labscript device. Add `slmclient.labscript` to `user_devices` in the lab configuration."""
