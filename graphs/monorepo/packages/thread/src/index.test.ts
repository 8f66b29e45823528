import { deepStrictEqual } from "node:assert";
import { test } from "node:test";
import { thread } from "./index";

test("thread", (): void => deepStrictEqual(thread(3), "---"));
