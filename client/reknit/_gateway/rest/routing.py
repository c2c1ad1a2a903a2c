"""Adapts FastAPI's routes to a secret store.

FastAPI parses and validates what an endpoint declares. Left to itself, it would also read a body of
any size before it looks at the token, ignore a misspelt parameter, and quote bad input in a 422.
`ApiRoute` prevents all three.
"""

import json
from collections.abc import Callable, Collection, Coroutine, Mapping
from functools import cached_property
from typing import Any, get_type_hints
from urllib.parse import parse_qsl

from fastapi import APIRouter, Request, Response, Security
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from fastapi.security import HTTPBearer
from pydantic import TypeAdapter, ValidationError
from starlette.datastructures import MutableHeaders, QueryParams
from starlette.types import Receive, Scope

from reknit._gateway.http.requests import body_of, client_of, name_of, token_of
from reknit._gateway.rest.request_models import Body
from reknit._gateway.rest.response_models import Problem
from reknit_cluster.errors import BadRequest


class ApiRequest(Request):
    """A request to the REST API, with its verified `token`, and `store`, the client that serves it.

    Creating one raises Unauthenticated if the token is missing or invalid.
    """

    content = b""
    """The JSON body, once `read_json` has checked it."""
    parameters: dict[str, str]
    """The query, once `read_query` has checked it."""

    def __init__(self, scope: Scope, receive: Receive) -> None:
        super().__init__(scope, receive)
        self.token, self.store = token_of(self), client_of(self)

    def read_query(self, known: Collection[str]) -> None:
        """Parse the query into `parameters`, refusing any that is unknown or repeated.

        If a misspelt `version` were ignored, a destroy would erase every version. Bad UTF-8 is kept
        as sent, since Starlette's replacement with U+FFFD would make different prefixes equal.
        """
        self.parameters = {}
        text = self.scope["query_string"].decode(errors="surrogateescape")
        for key, value in parse_qsl(text, keep_blank_values=True, errors="surrogateescape"):
            if key not in known:
                takes = ", ".join(known) or "none"
                raise BadRequest(f"unknown parameter {key[:40]!a}: this route takes {takes}")
            if key in self.parameters:
                raise BadRequest(f"the parameter {key} is given twice")
            self.parameters[key] = value

    async def read_json(self, model: type[Body]) -> None:
        """Read a body of at most the model's size, and require it to be JSON."""
        self.content = b"".join([piece async for piece in body_of(self, model.bytes_max)]) or b"{}"
        try:
            document = json.loads(self.content)
            # Fails on a lone surrogate, like "\ud800".
            json.dumps(document, ensure_ascii=False).encode()
        except (ValueError, RecursionError):
            raise BadRequest("the body is not valid JSON") from None

    @property
    def query_params(self) -> QueryParams:
        """The checked query. FastAPI reads an endpoint's arguments from here and from `body`."""
        return QueryParams(self.parameters)

    async def body(self) -> bytes:
        return self.content


class ApiRoute(APIRoute):
    """A route that checks the token first, then the parameters, and only then reads a body.

    An endpoint takes an `ApiRequest`, and its JSON body, if it has one, as the argument `body`.
    """

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        validate_and_call = super().get_route_handler()

        async def handle(unchecked: Request) -> Response:
            if model := self._types.get("body"):  # A body is JSON, whatever type it claims.
                MutableHeaders(scope=unchecked.scope)["content-type"] = "application/json"
            request = ApiRequest(unchecked.scope, unchecked.receive)
            request.read_query(self._parameters)
            if "{name:anytext}" in self.path:
                request.path_params["name"] = name_of(request)
            if model:
                await request.read_json(model)
            try:
                return await validate_and_call(request)
            except RequestValidationError as error:
                first = error.errors()[0]
            place = first["loc"][1:]
            if model and (not place or first["type"] in ("missing", "extra_forbidden")):
                raise BadRequest(f"the body must be a JSON object with {model.field_list()}")
            raise _invalid(f"an item of {place[0]}" if place[1:] else place[0], first)

        return handle

    def parse_query(self, request: ApiRequest) -> dict[str, Any]:
        """Return the endpoint's query arguments, for a caller that bypasses FastAPI."""
        arguments: dict[str, Any] = {}
        if request.scope["query_string"]:
            request.read_query(self._parameters)
            for key, text in request.parameters.items():
                try:
                    arguments[key] = self._parameters[key].validate_python(text)
                except ValidationError as error:
                    raise _invalid(key, error.errors()[0]) from None
        return arguments

    @cached_property
    def _types(self) -> dict[str, Any]:
        return get_type_hints(self.endpoint, include_extras=True)

    @cached_property
    def _parameters(self) -> dict[str, TypeAdapter[Any]]:
        return {p.name: TypeAdapter(self._types[p.name]) for p in self.dependant.query_params}


def api_router(tag: str) -> APIRouter:
    """Return a router for routes that need a token. `tag` is their heading on the OpenAPI page."""
    return APIRouter(
        prefix="/api/v1",
        tags=[tag],
        route_class=ApiRoute,
        dependencies=[Security(HTTPBearer(scheme_name="token", auto_error=False))],
        responses=error_docs(),
    )


def error_docs() -> dict[int | str, dict[str, Any]]:
    """Describe the errors for OpenAPI, in place of the 422 that the gateway never sends."""
    content = {"application/problem+json": {"schema": Problem.model_json_schema()}}
    return {"default": {"description": "An error", "content": content}}


def _invalid(field: str, error: Mapping[str, Any]) -> BadRequest:
    """Return an error that names a declared field, and the rule that the field breaks.

    The field's value, or a key inside that value, may be a secret, so neither is quoted.
    """
    if error["type"] == "value_error":
        return BadRequest(f"{field} {error['ctx']['error']}")
    return BadRequest(f"{field} is invalid: {error['msg'][:1].lower()}{error['msg'][1:]}")
