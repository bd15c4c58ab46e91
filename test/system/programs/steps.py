"""The Python side of the exchange that ../applications.test.ts describes."""

import asyncio
import inspect
import json
import sys

PORT, DATABASE, METHOD = sys.argv[1:]
URL = f"postgresql://postgres@127.0.0.1:{PORT}/{DATABASE}"

loop = asyncio.new_event_loop()


def step(**routes):
    """Runs the function as soon as the test asks for another step. Write a reason's hyphens as underscores."""

    def take(function):
        sys.stdin.readline()
        answer = function()
        if inspect.iscoroutine(answer):
            answer = loop.run_until_complete(answer)
        elif inspect.isgenerator(answer):
            answer = list(answer)
        expected = {name.replace("_", "-"): count for name, count in routes.items()}
        print(json.dumps({"name": function.__name__, "routes": expected, "answer": repr(answer)}), flush=True)

    return take
