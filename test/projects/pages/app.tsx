import { euros } from "@shop/money";
import { Hono } from "hono";

const Item = ({ name }) => (
  <li>
    {name}: {euros(250)}
  </li>
);

export const app = new Hono().get("/items/:name", (c) => c.html(<Item name={c.req.param("name")} />));
