import "reflect-metadata";
import { DataSource } from "typeorm";
import { Order } from "./src/order.ts";

const database = await new DataSource({ type: "sqljs", entities: [Order], synchronize: true }).initialize();

export async function get_ordered(_ctx, _post, item) {
  const orders = database.getRepository(Order);
  await orders.save({ item });
  return orders.findBy({ item });
}

export const get_refusal = () => new Order().refuse();
