import { deepStrictEqual } from "node:assert";
import { test } from "node:test";
import { price } from "./index";

test("price", (): void => deepStrictEqual(price(2, 3), 6));
