"""Signs a person in by OIDC: the provider sends their browser back to a port on loopback.

The code that comes back is useless without the `client_nonce`, which only this process and the
gateway see. An answer with another `state` belongs to another login, and is turned away.
"""

import errno
import secrets
import sys
import threading
import webbrowser
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from queue import Empty, SimpleQueue
from socketserver import ThreadingTCPServer
from typing import Any, Self
from urllib.parse import parse_qsl, urlsplit

from reknit._sdk.signin.logins import Login, Post
from reknit._sdk.waiting import AsyncWaiting
from reknit_cli.failures import note
from reknit_cli.options import CALLBACK_PATH, CALLBACK_PORT
from reknit_cluster.errors import SetupError, Unauthenticated, Unavailable
from reknit_cluster.limits import CALL_TIMEOUT_S, OIDC_LOGIN_S

_AGAIN = "run `reknit login` again"


class BrowserLogin(Login):
    """One OIDC login, which listens for the browser inside a `with` block."""

    def __init__(self, role: str, path: str, port: int | None, *, opens_browser: bool) -> None:
        super().__init__(path)
        self._role, self._opens_browser = role, opens_browser
        self._listener = _listen(port)

    def __enter__(self) -> Self:
        threading.Thread(target=self._listener.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._listener.answers.put({})  # After Ctrl-C, a direct client's thread is still waiting.
        self._listener.shutdown()
        self._listener.server_close()

    async def perform(self, post: Post, waiting: AsyncWaiting) -> dict[str, Any]:
        own = {"client_nonce": secrets.token_urlsafe(32)}
        redirect_uri = f"http://localhost:{self._listener.server_address[1]}{CALLBACK_PATH}"
        begun = await post(
            "oidc/auth_url", own | {"role": self._role, "redirect_uri": redirect_uri}
        )
        url = str((begun["data"] or {}).get("auth_url"))
        if not (url.startswith("https://") and (state := _query_of(url).get("state"))):
            raise SetupError("the gateway named no https:// page at which to sign in")
        self._listener.state = state
        self._show(url)
        answer = await waiting.call(self._wait)
        if problem := answer.get("error"):
            reason = ": ".join(filter(None, [problem, answer.get("error_description")]))
            raise Unauthenticated(f"the provider refused the login: {reason[:300]}", hint=_AGAIN)
        try:
            return await post("oidc/callback", own | {"state": state, "code": answer["code"]})
        except Unavailable as error:  # A code works once, so a retry would open the browser again.
            raise Unauthenticated(f"the login did not finish: {error}", hint=_AGAIN) from None

    def _show(self, url: str) -> None:
        note("Sign in at this address:")
        note(url)
        if self._opens_browser:
            # Some browsers return only when they are closed.
            threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
        elif sys.stdin and sys.stdin.isatty():
            note("If the browser is on another machine, paste the address at which it ends up.")
            threading.Thread(target=self._take_pasted, daemon=True).start()

    def _take_pasted(self) -> None:
        # Unbuffered, since Python aborts at exit if a thread holds the lock of a buffered file.
        with open(sys.stdin.fileno(), "rb", buffering=0, closefd=False) as terminal:
            for line in terminal:
                if self._listener.is_answer(answer := _query_of(line.decode(errors="replace"))):
                    return self._listener.answers.put(answer)
                note("That is not the end of this login. Paste the whole address.")
        return None

    def _wait(self) -> dict[str, str]:
        with suppress(Empty):
            if answer := self._listener.answers.get(timeout=OIDC_LOGIN_S):
                return answer
        raise Unauthenticated(f"nobody signed in for {OIDC_LOGIN_S // 60} minutes", hint=_AGAIN)


class _Listener(ThreadingTCPServer):
    """Takes the provider's answer. It has threads because browsers open idle connections."""

    allow_reuse_address = daemon_threads = True

    def __init__(self, port: int) -> None:
        super().__init__(("127.0.0.1", port), _Callback)
        self.state, self.answers = "", SimpleQueue[dict[str, str]]()

    def is_answer(self, query: dict[str, str]) -> bool:
        is_ours = secrets.compare_digest(query.get("state", "").encode(), self.state.encode())
        return bool(self.state and is_ours and (query.get("code") or query.get("error")))

    def handle_error(self, *_: object) -> None:
        """Stay quiet when a browser hangs up."""


class _Callback(BaseHTTPRequestHandler):
    server: _Listener
    timeout = CALL_TIMEOUT_S

    def do_GET(self) -> None:
        query = _query_of(self.path)
        if not (self.path.startswith(f"{CALLBACK_PATH}?") and self.server.is_answer(query)):
            self._respond(400, "This is not the login that reknit is waiting for.")
            return
        try:
            self._respond(200, "Reknit has the provider's answer. Go back to your terminal.")
        finally:
            self.server.answers.put(query)

    def _respond(self, status: int, text: str) -> None:
        self.send_response(status)
        self.send_header("Content-Type", "text/plain; charset=utf-8")
        self.send_header("Content-Length", str(len(text)))
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_: object) -> None:
        """Log nothing, since a request's line holds the code."""


def _listen(port: int | None) -> _Listener:
    """Listen on `port`. With None, prefer the port that providers usually have on record."""
    try:
        return _Listener(CALLBACK_PORT if port is None else port)
    except OSError as error:
        if port is None and error.errno == errno.EADDRINUSE:
            note(f"Port {CALLBACK_PORT} is in use, so this login takes another.")
            return _Listener(0)
        raise SetupError(
            f"cannot listen for the browser: {error.strerror}", hint="give another --port"
        ) from None


def _query_of(url: str) -> dict[str, str]:
    try:
        return dict(parse_qsl(urlsplit(url.strip()).query))
    except ValueError:
        return {}
