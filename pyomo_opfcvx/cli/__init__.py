"""The `opfcvx` command: arguments in, tables or JSON out."""

import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from pyomo_opfcvx.cli.arguments import build_parser
from pyomo_opfcvx.errors import OpfcvxError

BAD_INPUT, INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a name that the terminal cannot show is no error
    arguments = build_parser().parse_args(argv)
    try:
        module, function = arguments.handler
        status = getattr(import_module(f"{__name__}.{module}"), function)(arguments)
        sys.stdout.flush()
        return status
    except OpfcvxError as error:
        print(f"opfcvx: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("opfcvx: interrupted", file=sys.stderr)
        return INTERRUPTED
    except MemoryError:
        print("opfcvx: out of memory; try a cheaper relaxation, such as ropf3", file=sys.stderr)
        return 1
    except OSError as error:
        if not isinstance(error, BrokenPipeError):
            print(f"opfcvx: error: {error}", file=sys.stderr)
        if error.filename is None:  # it was the output, whose flush at exit would fail again
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BAD_INPUT
