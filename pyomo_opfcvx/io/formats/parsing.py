"""The call of `powerio`, and the verdict on each thing that it says it left out or changed."""

import io
import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io.assembly import Assembly
from pyomo_opfcvx.io.extras import require

TypedNetwork = dict[str, Any]

_SCHEMA_VERSION = 2
# Controls are frozen at their present settings, and areas constrain nothing, so no finding about
# them matters. Any finding that is not listed here is refused.
_HARMLESS = re.compile(
    "|".join(
        [
            r"READ\.PSSE\.REFERENCE_DROPPED: .*(control|pointer|connectivity terminal)",
            r"READ\.PSSE\.FIELD_DROPPED: .*(switched shunt .* block|system wide)",
            r"READ\.PSSE\.VALUE_UNSUPPORTED: .*unsupported COD",
            r"READ\.PSSE\.VALUE_SUBSTITUTED: .*read RM[AI] as",
            r"READ\.PSSE\.RETAINED_SOURCE_ONLY: .*load at bus .* retained in extras",
            r"READ\.POWERMODELS\.RECORD_DROPPED: .*`areas` row",
            # powerworld.py has judged these tables by their contents.
            r"READ\.POWERWORLD\.RETAINED_SOURCE_ONLY: PowerWorld \.aux DATA \S+ has \d+ row",
        ]
    )
)


@dataclass(frozen=True)
class Format:
    token: str  # powerio's name for it
    title: str

    def library(self, source: str) -> ModuleType:
        return require("powerio", "formats", source, f"{self.title} files")


def parse(
    content: bytes, kind: Format, case: Assembly, locate: Callable[[str], str] = lambda _: ""
) -> TypedNetwork:
    """Return powerio's typed network. `locate` finds the line that one of its errors is about."""
    powerio = kind.library(case.source)
    try:
        module = powerio.parse(io.BytesIO(content), format=kind.token, name="case")
        # Only the serialised form has every field: names, load models, correction tables.
        document = json.loads(powerio.serialize(module).text)
    except powerio.PowerIOError as error:
        cause = re.sub(r"^[A-Z_.]+: (.*? read error: )?", "", str(error))[:300]
        raise CaseError(
            f"{case.source}{locate(cause)}: not a valid {kind.title} file: {cause}"
        ) from None
    if document["version"] != _SCHEMA_VERSION:
        raise CaseError(
            f"{case.source}: powerio {powerio.__version__} is not a version that this package "
            "knows; pip install 'pyomo-opfcvx[formats]' selects one"
        )
    if document["value"]["type"] != "powerio.BalancedNetwork":
        raise CaseError(f"{case.source}: holds more than one period of a balanced network")
    for finding in module.diagnostics:
        if not _HARMLESS.match(f"{finding.code}: {finding.message}"):
            case.refuse("what powerio dropped or changed", finding.message[:300])
    return document["value"]["data"]
