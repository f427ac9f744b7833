"""A stand-in for a schema registry, on loopback. It has the routes that serialisers and readers use.

Confluent's own turns a Protobuf descriptor into the text of a .proto file. This one does so only for the
texts that it is given.
"""

import json
import re
import ssl
import threading
import urllib.parse
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Registry:
    def __init__(self, certificate=None):
        self.schemas, self.subjects, self.texts, self.requests = [], {}, {}, []
        self.authorization, self.outage = None, None
        registry = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                registry.requests.append(self.path)
                if registry.outage == "hang up":
                    return
                status, reply = registry.answer(self.path.partition("?")[0], body, self.headers)
                reply = reply if isinstance(reply, bytes) else json.dumps(reply).encode()
                self.send_response(status)
                self.send_header("Content-Length", len(reply))
                self.end_headers()
                self.wfile.write(reply)

            do_POST = do_GET

            def log_message(self, *_):
                pass

        self.server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate)
            self.server.socket = context.wrap_socket(self.server.socket, server_side=True)
        self.url = f"http{'s' * bool(certificate)}://127.0.0.1:{self.server.server_port}"
        threading.Thread(target=self.server.serve_forever, daemon=True).start()

    def close(self):
        self.server.shutdown()
        self.server.server_close()

    def describe(self, number, subject=None):
        found = self.schemas[number - 1] | {"id": number, "guid": str(uuid.UUID(int=number))}
        found["schema"] = self.texts.get(found["schema"], found["schema"])
        if found.get("schemaType") == "AVRO":
            del found["schemaType"]
        if subject:
            found |= {"subject": subject, "version": self.subjects[subject].index(number) + 1}
        return 200, found

    def answer(self, path, body, headers):
        if self.outage:
            return self.outage, b"<html>no upstream</html>"
        if self.authorization not in [None, headers.get("Authorization")]:
            return 401, {"error_code": 401}
        if found := re.fullmatch(r"/schemas/(ids|guids)/(.+)", path):
            number = int(found[2]) if found[1] == "ids" else uuid.UUID(found[2]).int
            return self.describe(number) if number <= len(self.schemas) else (404, {"error_code": 40403})
        found = re.fullmatch(r"/subjects/([^/]+)(?:/versions)?(?:/(\d+))?", path)
        if not found:
            return 404, {"error_code": 404}
        subject = urllib.parse.unquote(found[1])
        if found[2]:
            return self.describe(self.subjects[subject][int(found[2]) - 1], subject)
        if (schema := json.loads(body)) not in self.schemas:
            self.schemas.append(schema)
        if (number := self.schemas.index(schema) + 1) not in self.subjects.setdefault(subject, []):
            self.subjects[subject].append(number)
        return self.describe(number, subject)
