"""The commands `demo` and `ui`."""

from typing import Annotated

import typer


def demo(
    rows: Annotated[int, typer.Option(min=1, metavar="N", help="The size of the register.")] = 4_500_000,
) -> None:
    """Generate a business register, calibrate a sample to it, and estimate.

    $ sqlsurvey demo --rows 500000
    """
    from sqlsurvey.demo import run

    run(rows=rows)


def ui(
    port: Annotated[
        int | None, typer.Option(min=1, max=65535, metavar="N", help="The port to serve on.")
    ] = None,
    browser: Annotated[bool, typer.Option(help="Open the page in a browser.")] = True,
) -> None:
    """Start the browser interface, and print its address.

    $ sqlsurvey ui --port 8080 --no-browser
    """
    from sqlsurvey.ui import serve

    serve(port=port, open_browser=browser)
