import { deepStrictEqual } from "node:assert";
import { test } from "node:test";
import { label } from "./index";

test("label", (): void => deepStrictEqual(label("wool"), "WOOL"));
