import { deepStrictEqual } from "node:assert";
import { test } from "node:test";
import { cloth } from "./index";

test("cloth", (): void => deepStrictEqual(cloth(2, 2), ["--", "--"]));
