"""An nginx configuration as a tree, with what a client needs to know to exercise it."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass


@dataclass(eq=False)
class Directive:
    name: str
    args: list[str]
    block: list["Directive"] | None = None


@dataclass(frozen=True)
class Listener:
    port: int
    tls: bool = False
    proxy_protocol: bool = False


@dataclass(frozen=True)
class Case:
    http: Sequence[Directive]
    """The contents of the `http` block."""
    environment: Mapping[str, str]
    """The values of the `${VAR}` in it."""
    listeners: Sequence[Listener]
    hosts: Sequence[str]
    paths: Sequence[str]
    """Paths that its locations and rewrites match, without escapes."""

    def template(self) -> str:
        return render(self.http)

    def filled(self, text: str) -> str:
        """Does what `envsubst` does in nginx's image: it replaces only the variables that are set."""
        return re.sub(r"\$\{(\w+)\}|\$(\w+)", lambda found: self.environment.get(found[1] or found[2], found[0]), text)

    def find(self, *names: str) -> list[Directive]:
        return [directive for directive in walk(self.http) if directive.name in names]


def line(name: str, *args: str) -> Directive:
    return Directive(name, list(args))


def block(name: str, args: Sequence[str], children: Sequence[Directive]) -> Directive:
    return Directive(name, list(args), list(children))


def walk(directives: Sequence[Directive]) -> Iterator[Directive]:
    """Yields each block before its contents."""
    for directive in directives:
        yield directive
        yield from walk(directive.block or [])


def render(directives: Sequence[Directive], indent: str = "") -> str:
    text = ""
    for directive in directives:
        args = " ".join(quoted(arg) for arg in directive.args)
        if directive.name == "if":
            args = f"({args})"
        head = f"{indent}{quoted(directive.name)} {args}".rstrip()
        if directive.block is None:
            text += f"{head};\n"
        else:
            text += f"{head} {{\n{render(directive.block, indent + '    ')}{indent}}}\n"
    return text


def quoted(word: str) -> str:
    if word and not re.search(r"""[\s;{}"'#]""", re.sub(r"\$\{\w+\}", "", word)):
        return word
    return '"' + word.replace('"', '\\"') + '"'
