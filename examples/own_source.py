"""A source of your own: the rows of a table in SQLite, which a run can resume."""

import sqlite3

import pyarrow as pa

import streamot


class Readings(streamot.Source):
    is_finite = True

    def __init__(self, path):
        self.identity, self.path = f"readings in {path}", path

    def open(self, position):
        self.database, self.last = sqlite3.connect(self.path), position or 0

    def read(self, limit, wait):
        query = "SELECT rowid, n FROM readings WHERE rowid > ? ORDER BY rowid LIMIT ?"
        if not (rows := self.database.execute(query, (self.last, limit)).fetchall()):
            return None
        self.last = rows[-1][0]
        return pa.table({"n": [n for _, n in rows]})

    def position(self):
        return self.last

    def close(self):
        self.database.close()
