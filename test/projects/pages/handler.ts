import { app } from "./app.tsx";

export const get_page = async (_ctx, _post, name) => (await app.request(`/items/${name}`)).text();
