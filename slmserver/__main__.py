from slmserver.cli import app

app(prog_name="slmserver")
