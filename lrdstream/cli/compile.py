import click

from lrdstream.cli import output


@click.command("compile")
def command() -> None:
    """Compile everything now, so that no later start has to. NUMBA_CACHE_DIR says where it is kept."""
    from lrdstream.engine.warming import compile_all

    output.note("compiling; the first time, this takes about half a minute")
    compile_all()
