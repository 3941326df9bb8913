import { Api, type Book } from "./state/Api.ts";

const { client } = new Api();
const emma: Book = { title: "Emma", year: 1815 };
await client.postBooks("localhost", emma);
await client.postBooks("localhost", { title: "Middlemarch", year: 1871 });

const { data } = await client.getBooks("localhost", { since: 1850 });
console.log(data.map((book) => book.title).join());
