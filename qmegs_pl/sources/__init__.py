"""Things that can be measured: a problem on a device, a known spectrum, or a user's own."""
