"""How a command's help is laid out."""

from typing import Any

from typer.core import TyperArgument, TyperCommand, TyperGroup

from sixport_daq.cli.jobs import EXAMPLES, JOBS
from sixport_daq.cli.repeating import NoLostValues


class Group(NoLostValues, TyperGroup):
    """Of the options before the command, and the commands by job."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for job, names in JOBS.items():
            rows = [(name.ljust(width), self.commands[name].get_short_help_str(2 * formatter.width)) for name in names]
            with formatter.section(job):
                formatter.write_dl(rows)
        formatter.write_paragraph()
        formatter.write_text("Start with `sixport demo`. `sixport COMMAND --help` has an example and the options.")


class Command(NoLostValues, TyperCommand):
    """Arguments are shown as their `metavar` has them. Newer versions of typer add brackets and Python's types."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[OPTIONS]", *(str(one.metavar) for one in self.params if isinstance(one, TyperArgument))]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Example"):
            formatter.write(f"  {EXAMPLES[ctx.command.name]}\n")  # on one line, so that it can be pasted
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                if isinstance(parameter, TyperArgument):
                    sections["Arguments"].append((str(parameter.metavar), record[1]))
                else:
                    sections["Options"].append(record)
        for title, rows in sections.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)
