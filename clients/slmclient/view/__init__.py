"""The live page of `slmctl view`: a small web server that is one more client of the daemon.

Nothing here is public. `page/` has the files that the browser runs, just as they are served.
"""
