"""How the demo speaks, and how it fails."""

import textwrap

from rich.console import Console

from apnactl.errors import UserError

_WIDTH = 96


class Narrator:
    def __init__(self) -> None:
        self.checks = 0
        self._steps = 0
        self._console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)

    def title(self, text: str) -> None:
        self._console.print(text, style="bold")

    def step(self, title: str, explanation: str) -> None:
        self._steps += 1
        self.title(f"\n{self._steps}. {title}")
        self.say(textwrap.fill(explanation, _WIDTH) + "\n")

    def say(self, text: str, style: str | None = None) -> None:
        self._console.print(textwrap.indent(text, "   "), style=style)

    def command(self, node: str, line: str, output: str = "") -> None:
        self.say(f"{node}$ {line}", "cyan")
        if output.strip():
            self.say(output.strip("\n"), "dim")

    def check(self, holds: object, claim: str) -> None:
        if not holds:
            self.say(f"FAILED  {claim}", "bold red")
            raise UserError(
                f"step {self._steps} of the demo failed",
                "Look into it with `apnactl lab up`, whose nodes keep logs",
            )
        self.checks += 1
        self.say(f"ok  {claim}", "green")
