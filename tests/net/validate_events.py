"""Prints each Realtime event that the openai package's types refuse, or that has a field they do not know.

Standard input is a JSON list of [sender, event], where the sender is "client" or "server".
"""

import json
import sys

from openai.types.realtime import RealtimeClientEvent, RealtimeServerEvent
from pydantic import BaseModel, TypeAdapter, ValidationError


def unknown_fields(value: object) -> list[str]:
    if not isinstance(value, BaseModel):
        return []
    return [*value.model_extra, *(name for _, inner in value for name in unknown_fields(inner))]


types = {"client": TypeAdapter(RealtimeClientEvent), "server": TypeAdapter(RealtimeServerEvent)}
for sender, event in json.load(sys.stdin):
    try:
        wrong = unknown_fields(types[sender].validate_python(event, strict=True))
    except ValidationError:
        wrong = ["invalid"]
    if wrong:
        print(event["type"], *wrong)
