from slmclient.cli import app

app(prog_name="slmctl")
