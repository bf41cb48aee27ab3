"""A stand-in for a W&B server, on loopback. It keeps every request, and answers just enough for the real client."""

import gzip
import json
import re
import threading
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

KEY = "local-" + "0" * 40


@dataclass
class Request:
    path: str
    headers: str
    body: bytes

    @property
    def operation(self):
        query = json.loads(self.body)["query"] if self.path == "/graphql" else ""
        return match[1] if (match := re.search(r"(?:query|mutation)\s+(\w+)", query)) else None

    @property
    def variables(self):
        return json.loads(self.body).get("variables") or {}


class Server(ThreadingHTTPServer):
    """`trouble` takes a request, and returns an HTTP status to refuse it with, "hang", or None to answer it."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.requests, self.trouble, self.closing = [], lambda request: None, threading.Event()
        self.deleted, self.trials, self.sweep = set(), [], {}
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def close(self):
        self.closing.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, request, client_address):
        """A client that gave up has closed its connection."""

    @property
    def runs(self):
        """By id, the last value of everything that was said about each run."""
        runs = {}
        for request in self.requests:
            if request.operation == "UpsertBucket" and request.variables["name"] not in self.deleted:
                given = {key: value for key, value in request.variables.items() if value is not None}
                runs.setdefault(given["name"], {}).update(given)
        return runs

    def config(self, run):
        return {key: item["value"] for key, item in json.loads(self.runs[run]["config"]).items()}

    def streamed(self, run):
        return [json.loads(item.body) for item in self.requests if item.path.endswith(f"/{run}/file_stream")]

    def lines(self, run, file):
        """A streamed file. Each part says at which line it starts."""
        lines = []
        for part in (sent["files"][file] for sent in self.streamed(run) if file in sent.get("files", {})):
            lines[part["offset"] :] = map(json.loads, part["content"])
        return lines

    def history(self, run):
        return self.lines(run, "wandb-history.jsonl")

    def summary(self, run):
        return self.lines(run, "wandb-summary.json")[-1]

    def answer(self, request):
        given, operation = request.variables if request.operation else {}, request.operation
        if operation == "UpsertBucket":
            if given["name"] in self.deleted:
                return 410, {"errors": [{"message": f"run {given['name']} was previously created and deleted"}]}
            project = {"id": "p", "name": given["project"], "entity": {"id": "e", "name": given["entity"] or "lab"}}
            names = {"name": given["name"], "displayName": given["displayName"], "sweepName": given["sweep"]}
            data = {"upsertBucket": {"bucket": {"id": given["name"], "project": project, **names}, "inserted": True}}
        elif operation == "RunResumeStatus":
            data = {"model": {"id": "p", "name": given["project"], "bucket": self._resumed(given["name"])}}
        elif operation == "CreateRunFiles":
            files = [{"name": name, "uploadUrl": f"{self.url}/upload/{name}"} for name in given["files"]]
            data = {"createRunFiles": {"runID": "r", "uploadHeaders": [], "files": files}}
        elif operation and "Heartbeat" in operation:
            busy = json.loads(given["runState"])
            commands = [] if busy else [self.trials.pop(0) if self.trials else {"type": "exit"}]
            data = {"agentHeartbeat": {"agent": {"id": "a"}, "commands": json.dumps(commands)}}
        else:
            viewer = {"id": "v", "entity": "lab", "username": "lab", "flags": "{}", "teams": {"edges": []}}
            sweep = {"id": "s", "name": "search", "config": json.dumps(self.sweep), "runs": {"edges": []}}
            data = {"viewer": viewer, "createAgent": {"agent": {"id": "a"}}, "project": {"sweep": sweep}}
        return 200, {"data": data}

    def _resumed(self, run):
        if run not in self.runs:
            return None
        history = self.history(run)
        return {
            "id": run,
            "name": run,
            "config": self.runs[run]["config"],
            "summaryMetrics": "{}",
            "historyLineCount": len(history),
            "historyTail": json.dumps([json.dumps(row) for row in history[-1:]]),
            "eventsLineCount": 0,
            "eventsTail": "[]",
            "logLineCount": 0,
            "wandbConfig": '{"t": 1}',
        }


class _Handler(BaseHTTPRequestHandler):
    def respond(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body = gzip.decompress(body) if self.headers.get("Content-Encoding") == "gzip" else body
        request = Request(self.path, str(self.headers), body)
        status, answer = self.server.trouble(request), {"errors": [{"message": "refused"}]}
        if status is None:
            status, answer = self.server.answer(request)
        self.server.requests.append(request)
        if status == "hang":
            self.server.closing.wait()
            return
        text = json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text)

    do_CONNECT = do_GET = do_POST = do_PUT = respond

    def log_message(self, *_):
        pass
