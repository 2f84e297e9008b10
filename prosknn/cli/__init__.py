"""The `prosknn` command. Commands parse, call and print; each imports what it needs only when it runs."""

import os
import sys

from prosknn.errors import ProsknnError


def main() -> None:
    from prosknn.cli.app import app

    try:
        app(prog_name="prosknn")
    except BrokenPipeError:
        # The reader has gone; Python would complain again when it flushes stdout at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except ProsknnError as error:
        sys.exit(f"error: {error}")
    except OSError as error:
        sys.exit(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
    except MemoryError:
        sys.exit("error: out of memory. Free some, or use fewer threads (--threads).")
