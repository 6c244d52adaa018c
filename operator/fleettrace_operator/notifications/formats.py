"""The body of a notification, in each format that a webhook can choose. There is no I/O."""

import html
import json
import re

from fleettrace_operator.kube.client import Json
from fleettrace_operator.notifications.message import Message

_BREAK = "\N{ZERO WIDTH SPACE}"


def body(message: Message, name: str) -> bytes:
    return json.dumps(_FORMATS[name](message), ensure_ascii=False).encode()


def _json(message: Message) -> Json:
    """`text` is all of it in the way that Slack takes it, and `mrkdwn` turns formatting off."""
    return message.to_json() | {"text": "\n".join(map(_inert, message.lines)), "mrkdwn": False}


def _inert(line: str) -> str:
    """Keep a chat from reading a name or an annotation as a mention, a link or code.

    Slack needs &, < and > escaped. Other chats also act on a bare @name and on Markdown.
    """
    escaped = html.escape(line, quote=False).replace("`", "'")
    return re.sub(r"@|\](?=[(\[:])|:(?=//)", rf"\g<0>{_BREAK}", escaped)


def _teams(message: Message) -> Json:
    """An Adaptive Card. Unlike a TextBlock, a TextRun has no Markdown.

    It still has functions such as {{DATE()}}, and a client may make a link of a URL.
    """
    runs = [
        {"type": "TextRun", "text": re.sub(r"\{(?=\{)|:(?=//)", rf"\g<0>{_BREAK}", it)}
        for it in message.lines
    ]
    runs[0]["weight"] = "Bolder"
    card = {
        "$schema": "http://adaptivecards.io/schemas/adaptive-card.json",
        "type": "AdaptiveCard",
        "version": "1.2",
        "body": [{"type": "RichTextBlock", "inlines": [it]} for it in runs],
    }
    kind = "application/vnd.microsoft.card.adaptive"
    attachment = {"contentType": kind, "contentUrl": None, "content": card}
    return {"type": "message", "attachments": [attachment]}


_FORMATS = {"json": _json, "teams": _teams}
